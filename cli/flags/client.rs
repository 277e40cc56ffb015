//! The flags that say where the server is, and how to authenticate to it.

use std::path::PathBuf;

use clap::Args;
use oklog_common::address::{API_PORT, Address};
use oklog_common::client::{Client, Credentials};
use oklog_common::proxy::Proxy;
use oklog_common::secret::Secret;

use super::{ConfigArg, secrets, values};
use crate::failure::Failure;

/// The flags that are also the keys of the client config.
#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct ConnectionArgs {
    /// The address of any node; with several, each is tried until one answers
    #[arg(long, value_name = "ADDR", default_value = "localhost:7650", value_delimiter = ',')]
    #[arg(value_parser = values::address::<API_PORT>)]
    pub store: Vec<Address>,
    #[command(flatten)]
    pub credentials: CredentialArgs,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct ClientArgs {
    #[command(flatten)]
    pub connection: ConnectionArgs,
    /// Take the address and credentials from this file [default: ~/.config/oklog/client.toml, or
    /// /etc/oklog/client.toml]
    #[arg(long, value_name = "FILE")]
    client_config: Option<PathBuf>,
    #[command(flatten)]
    _config: ConfigArg,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct CredentialArgs {
    /// Authenticate with the token in this file. OKLOG_TOKEN may hold the token instead
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The token, given directly
    #[arg(long, value_name = secrets::VALUE_NAME, hide = true, conflicts_with = "token_file")]
    token: Option<Secret>,
    /// Use TLS, and trust the certificate authorities in this PEM file instead of the host's
    #[arg(long = "tls.ca", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Use TLS, and present the client certificate in this PEM file
    #[arg(long = "tls.cert", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The private key for --tls.cert [default: in the same file]
    #[arg(long = "tls.key", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Connect through this HTTP proxy; env obeys HTTP_PROXY, HTTPS_PROXY, ALL_PROXY and NO_PROXY
    /// [default: none]
    #[arg(long, value_name = "URL|env|none")]
    proxy: Option<Proxy>,
}

impl CredentialArgs {
    pub(crate) fn credentials(&self) -> Credentials {
        let mut credentials = Credentials::default();
        credentials.token = secrets::source("token", &self.token_file, &self.token);
        credentials.proxy = self.proxy.clone().unwrap_or_default();
        let tls = &mut credentials.tls;
        (tls.ca, tls.cert, tls.key) =
            (self.tls_ca.clone(), self.tls_cert.clone(), self.tls_key.clone());
        credentials
    }
}

impl ClientArgs {
    pub(crate) fn client(&self) -> Result<Client, Failure> {
        Ok(Client::new(&self.connection.store, &self.connection.credentials.credentials())?)
    }
}
