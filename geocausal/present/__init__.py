"""What was found, in words: one document of sentences and tables, as text, HTML or JSON.

`answer` words the finding. `summary` and `report` build documents around it, `document` renders
them, and `page` makes a web page of one. `records` holds the numbers for programs.
"""
