"""How each figure is measured.

A stored result is valid for as long as its protocol's code and the product's are unchanged.
"""
