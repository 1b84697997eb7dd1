# The Kolmogorov model for top-n lists.
name: ranking
tastes: 32
links: 64
levels: 32
