"""Process-wide resources: seeds, threads, memory, files, argument checks and compiling."""
