"""python -m shakemesh"""

from shakemesh.cli.app import main

main()
