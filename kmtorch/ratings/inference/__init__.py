"""Working out what columns and cells mean: roles, ids, numbers and dates, with a warning where that is a guess."""
