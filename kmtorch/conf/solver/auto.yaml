bqp: auto
simplex: auto
bqp_options: {}
simplex_options: {}
