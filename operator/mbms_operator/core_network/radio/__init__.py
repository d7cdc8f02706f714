"""The lab's MCEs, its air interface and its handsets."""
