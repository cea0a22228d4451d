from orekit_iod.cli import main

main()
