"""Stage 3: equations by linear regression, on given derivatives or on the weak form."""
