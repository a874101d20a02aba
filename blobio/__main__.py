import sys

from blobio.cli.main import main

sys.exit(main())
