bqp: lanczos_gd
simplex: auto
bqp_options: {}
simplex_options: {}
