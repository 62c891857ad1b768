from epiloom.cli import main

main()
