bqp: exhaustive
simplex: auto
bqp_options: {}
simplex_options: {}
