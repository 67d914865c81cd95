from gpucsem.cli import main

main()
