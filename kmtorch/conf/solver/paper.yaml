bqp: enhanced_gd
simplex: frank_wolfe
bqp_options: {}
simplex_options: {}
