# Makes secondaryd@.service from the package's unit.
1i # secondaryd@NAME reads /etc/secondaryd/NAME.toml, which must have state_dir = "/var/lib/secondaryd-NAME".\n
s|^Description=.*|& (%i)|
s|/config\.toml|/%i.toml|
s|^StateDirectory=.*|&-%i|
