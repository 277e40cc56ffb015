//! The server's flags for tokens, secrets and TLS.

use std::path::PathBuf;

use clap::Args;
use oklog_common::secret::Secret;
use oklog_server::AccessSettings;

use super::secrets;

#[derive(Debug, Args)]
#[command(next_help_heading = "Access")]
pub(crate) struct AccessArgs {
    /// Require a token from this file, which has TOKEN SCOPES [STREAMS…] on each line. OKLOG_TOKENS
    /// may hold the lines instead
    #[arg(long, value_name = "FILE")]
    tokens_file: Option<PathBuf>,
    /// The lines of a tokens file, given directly
    #[arg(long, value_name = secrets::VALUE_NAME, hide = true, conflicts_with = "tokens_file")]
    tokens: Option<Secret>,
    /// Admit only nodes that know one of the secrets in this file. OKLOG_CLUSTER_SECRET may hold
    /// the secret instead
    #[arg(long = "cluster.secret-file", value_name = "FILE")]
    cluster_secret_file: Option<PathBuf>,
    /// The cluster's secret, given directly
    #[arg(long = "cluster.secret", value_name = secrets::VALUE_NAME, hide = true, conflicts_with = "cluster_secret_file")]
    cluster_secret: Option<Secret>,
    /// Use TLS on every TCP port and between nodes, with the certificate and chain in this PEM file
    #[arg(long = "tls.cert", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The private key for --tls.cert [default: in the same file]
    #[arg(long = "tls.key", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Check the certificates of nodes and clients against this PEM file [default: the host's
    /// authorities]
    #[arg(long = "tls.ca", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Admit only clients with a certificate signed by --tls.ca
    #[arg(long = "tls.require-client-cert")]
    require_client_cert: bool,
}

impl AccessArgs {
    pub(crate) fn apply(&self, access: &mut AccessSettings) {
        access.tokens = secrets::source("tokens", &self.tokens_file, &self.tokens);
        access.cluster_secrets =
            secrets::source("cluster.secret", &self.cluster_secret_file, &self.cluster_secret);
        let tls = &mut access.tls;
        (tls.ca, tls.cert, tls.key) =
            (self.tls_ca.clone(), self.tls_cert.clone(), self.tls_key.clone());
        access.requires_client_cert = self.require_client_cert;
    }
}
