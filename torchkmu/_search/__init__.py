"""Search: k-means-u* itself, with no knowledge of devices, precision or where rows live."""
