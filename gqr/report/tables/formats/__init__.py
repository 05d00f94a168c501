"""A `Grid` in each format: text, markdown, html, csv, latex, word and excel.

Read in this order: text (the simplest), then any other. latex (floats and pages) builds on latex_tabular (rows and
widths), latex_text (escaping) and latex_letters (beyond ASCII).
"""
