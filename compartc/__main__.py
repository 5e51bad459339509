from compartc._cli.main import main

main()
