from leeway.cli.app import main

main()
