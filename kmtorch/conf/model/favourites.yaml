# Each user's own most frequent items.
name: favourites
