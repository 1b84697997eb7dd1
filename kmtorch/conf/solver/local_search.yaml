bqp: local_search
simplex: auto
bqp_options: {}
simplex_options: {}
