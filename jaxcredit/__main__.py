from jaxcredit.study import main

main()
