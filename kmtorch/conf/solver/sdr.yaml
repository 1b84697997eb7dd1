bqp: sdr
simplex: auto
bqp_options: {}
simplex_options: {}
