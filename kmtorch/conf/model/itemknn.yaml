# Nearest neighbours of items, by the cosine.
name: itemknn
neighbours: 200
shrinkage: 10.0
