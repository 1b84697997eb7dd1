bqp: dmo
simplex: auto
bqp_options: {}
simplex_options: {}
