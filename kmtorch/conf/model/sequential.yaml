# The Kolmogorov model of what users do next: order, recency, trends and repeats.
name: sequential
tastes: 32
links: 64
levels: 32
followers: 96
