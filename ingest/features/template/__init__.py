"""CRF++ and Wapiti feature templates."""
