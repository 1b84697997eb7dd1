"""Tables about the items or the users themselves: titles, features and lists of ids."""
