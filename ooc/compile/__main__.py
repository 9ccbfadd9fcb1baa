import sys

from ooc.compile.command import main

sys.exit(main())
