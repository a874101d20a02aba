import sys

from biod.main import main

sys.exit(main())
