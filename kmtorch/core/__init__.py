"""What every layer stands on: checks, tensor helpers, batching, memory, random streams, ranks and the backend."""
