"""`jaxcredit init`: a first config for a panel file, from guesses that the user can see and correct."""
