bqp: enhanced_gd
simplex: auto
bqp_options: {}
simplex_options: {}
