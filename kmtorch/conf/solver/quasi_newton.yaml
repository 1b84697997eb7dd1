bqp: quasi_newton
simplex: auto
bqp_options: {}
simplex_options: {}
