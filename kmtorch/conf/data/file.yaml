# The options of kmtorch.read_ratings. Null means: detect it.
columns: null
header: null
separator: null
decimal: null
encoding: null
member: null
scale: null
duplicates: null
wide: false
missing: null
id_column: null
feedback: null
day_first: null
lists: null
