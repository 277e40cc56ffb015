# packaging/build runs this once for each package. It defines the macros that start with oklog_,
# and has the files ready. systemd's own macros are not used, because Debian's rpm lacks them.
Name: %{oklog_name}
Version: %{oklog_version}
Release: %{oklog_revision}
Summary: %{oklog_summary}
License: Apache-2.0
Packager: %{oklog_maintainer}
Recommends: ca-certificates
Requires(post): coreutils

%if "%{name}" == "oklog"
%global service_config server.toml
%endif
%if "%{name}" == "oklog-agent"
%global service_config agent.toml
%endif

%if %{defined service_config}
Requires(pre): shadow-utils
# From 4.19 on, rpm requires the owners of a package's files.
Provides: user(%{name}) group(%{name})
%endif

# The files are stripped and compressed already.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none

%description
%{oklog_description}

%install
cp -a '%{oklog_files}/.' '%{buildroot}'
install -D -m 644 '%{oklog_license}' '%{buildroot}/usr/share/licenses/%{name}/LICENSE'

%if %{defined service_config}
%pre
set -e
# The user is kept when the package is removed, so that no other user gets its UID and its files.
getent group %{name} >/dev/null || groupadd --system %{name}
getent passwd %{name} >/dev/null ||
    useradd --system --gid %{name} --home-dir /var/lib/%{name} --no-create-home --shell /sbin/nologin %{name}
%endif

%post
set -e
%if "%{name}" == "oklog-agent"
# Join the groups only at the first install, so that an administrator's choice survives upgrades.
for group in adm systemd-journal; do
    if [ "$1" = 1 ] && getent group $group >/dev/null; then
        usermod --append --groups $group %{name}
    fi
done
%else
# oklog and oklog-tui share this file, so neither can own it.
[ -e /etc/oklog/client.toml ] || install -m 644 /usr/share/%{name}/client.toml /etc/oklog
%endif
%if "%{name}" == "oklog"
# Create the tokens file here, so that the service can read what root appends to it.
[ -e /etc/oklog/tokens ] || install -m 640 -g oklog /dev/null /etc/oklog/tokens
%endif
%if %{defined service_config}
[ -d /var/lib/%{name} ] || install -d -m 750 -o %{name} -g %{name} /var/lib/%{name}
# The administrator enables and starts the service; an upgrade restarts one that runs.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    systemctl try-restart %{name}.service || true
fi

%preun
if [ "$1" = 0 ] && command -v systemctl >/dev/null; then
    systemctl --quiet --no-reload disable %{name}.service || true
    [ ! -d /run/systemd/system ] || systemctl stop %{name}.service || true
fi

%postun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi
%endif

%files
/usr/bin/%{name}
%dir /etc/oklog
%if %{defined service_config}
# The config is restricted, because an administrator may put secrets in it.
%config(noreplace) %attr(640, root, %{name}) /etc/oklog/%{service_config}
/usr/lib/systemd/system/%{name}.service
%endif
%if "%{name}" != "oklog-agent"
/usr/share/%{name}
%endif
/usr/share/bash-completion/completions/%{name}
/usr/share/fish/vendor_completions.d/%{name}.fish
/usr/share/zsh/site-functions/_%{name}
%doc /usr/share/doc/%{name}
%doc /usr/share/man/man*/*
%license /usr/share/licenses/%{name}
