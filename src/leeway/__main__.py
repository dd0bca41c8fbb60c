from leeway.cli.app import main

if __name__ == "__main__":  # Dask workers import this module again
    main()
