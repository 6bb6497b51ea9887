"""``python -m training fit|test|predict --config FILE``."""

from .cli import main

if __name__ == "__main__":
    main()
