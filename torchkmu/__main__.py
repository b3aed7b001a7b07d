"""The command, as `torchkmu` and as `python -m torchkmu`."""

from torchkmu._front.command.main import main

if __name__ == "__main__":
    main()
