"""What a person sees on a terminal: the help, a command's ending, and tables that fit the screen.

A command does its work inside `ending.working`, and then passes an `Ending` to `ending.show`.
"""
