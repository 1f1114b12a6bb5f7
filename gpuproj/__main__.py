from gpuproj.cli import main

main()
