bqp: dual_gd
simplex: auto
bqp_options: {}
simplex_options: {}
