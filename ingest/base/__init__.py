"""What every layer uses: errors, sizes, batches, system calls, the memory budget and the kernel decorators."""
