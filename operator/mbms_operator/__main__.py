from mbms_operator.cli.main import main

main()
