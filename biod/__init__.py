"""The blob server. Its interface is the `biod` command; every module here is private."""
