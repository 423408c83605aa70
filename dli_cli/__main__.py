from dli_cli.main import main

main()
