# Makes the package's unit from packaging/secondaryd.service.
1,/^$/d
s|/opt/secondaryd/bin/|/usr/bin/|
/^Description=/a Documentation=man:secondaryd(1) man:secondaryd.toml(5)
