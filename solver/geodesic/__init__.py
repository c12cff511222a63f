"""From rows and centres to geodesics: the GEORCE kernel, its error control, and closed forms."""
