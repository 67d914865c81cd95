"""`gpucsem serve`: an HTTP queue of jobs, each of which runs in a process of its own."""
