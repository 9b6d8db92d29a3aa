"""What a fit returns: the result, its standard errors and its reports."""
