# A transformer over each user's latest items.
name: sasrec
dim: 64
blocks: 2
heads: 2
length: 50
dropout: 0.5
negatives: 512  # 0 is a full softmax.
learning_rate: 0.003
batch_size: 256
