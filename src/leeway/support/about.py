"""What Leeway says about itself."""

VERSION = "0.1.0"
DISCLAIMER = "Research software, not a medical device. Do not use it to treat patients."
