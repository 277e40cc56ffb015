//! Builds a bucket client from `--archive URL` and the provider's usual environment variables.
//!
//! Without credentials, `object_store` would ask the cloud's metadata service for some. That is
//! allowed only with `--archive-instance-credentials`.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as S3Key};
use object_store::azure::{AzureConfigKey as AzureKey, MicrosoftAzureBuilder};
use object_store::client::{HttpClient, HttpConnector};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey as GoogleKey};
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};
use oklog_common::disk::{Disk, RealDisk};
use reqwest::Url;

use crate::base::settings::ArchiveSettings;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The timeout of one request. A large upload is sent in parts, each with its own timeout.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) fn connect(settings: &ArchiveSettings) -> anyhow::Result<Arc<dyn ObjectStore>> {
    let text = &settings.url;
    if !text.contains("://") {
        return in_folder(Path::new(text));
    }
    let url = Url::parse(text).context("--archive is not a URL")?;
    ensure!(
        url.password().is_none() && url.query().is_none(),
        "--archive takes no credentials or options; set them in the provider's variables"
    );
    let bucket: Arc<dyn ObjectStore> = match url.scheme() {
        "file" => {
            return in_folder(&url.to_file_path().ok().context("--archive: write file:///FOLDER")?);
        }
        "s3" => in_s3(settings)?,
        "gs" => in_google(settings)?,
        "az" => in_azure(settings)?,
        other => bail!(
            "--archive: {other}:// is unknown; write s3://BUCKET/PREFIX, gs://…, az://… or a folder"
        ),
    };
    Ok(Arc::new(PrefixStore::new(bucket, object_store::path::Path::from_url_path(url.path())?)))
}

/// Checks the URL and credentials of a bucket. A folder is not checked, because connecting would
/// create it.
pub(crate) fn check_archive_settings(settings: &ArchiveSettings) -> anyhow::Result<()> {
    let is_bucket = settings.url.contains("://") && !settings.url.starts_with("file:");
    if is_bucket { connect(settings).map(drop) } else { Ok(()) }
}

fn in_folder(folder: &Path) -> anyhow::Result<Arc<dyn ObjectStore>> {
    RealDisk
        .create_folder(folder)
        .with_context(|| format!("--archive: cannot make the folder {}", folder.display()))?;
    Ok(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)))
}

fn in_s3(settings: &ArchiveSettings) -> anyhow::Result<Arc<dyn ObjectStore>> {
    let builder = AmazonS3Builder::from_env().with_url(&settings.url);
    let has = |key| builder.get_config_value(&key).is_some();
    let has_credentials =
        has(S3Key::AccessKeyId) || (has(S3Key::WebIdentityTokenFile) && has(S3Key::RoleArn));
    require(has_credentials, settings, "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?;
    let endpoint =
        builder.get_config_value(&S3Key::S3Endpoint).or(builder.get_config_value(&S3Key::Endpoint));
    Ok(Arc::new(
        builder.with_retry(retries()).with_http_connector(Connector::to(endpoint)?).build()?,
    ))
}

fn in_google(settings: &ArchiveSettings) -> anyhow::Result<Arc<dyn ObjectStore>> {
    let builder = GoogleCloudStorageBuilder::from_env().with_url(&settings.url);
    let keys = [
        GoogleKey::ServiceAccount,
        GoogleKey::ServiceAccountKey,
        GoogleKey::ApplicationCredentials,
    ];
    require(
        keys.iter().any(|key| builder.get_config_value(key).is_some()),
        settings,
        "GOOGLE_APPLICATION_CREDENTIALS",
    )?;
    let endpoint = builder.get_config_value(&GoogleKey::BaseUrl);
    Ok(Arc::new(
        builder.with_retry(retries()).with_http_connector(Connector::to(endpoint)?).build()?,
    ))
}

fn in_azure(settings: &ArchiveSettings) -> anyhow::Result<Arc<dyn ObjectStore>> {
    let builder = MicrosoftAzureBuilder::from_env().with_url(&settings.url);
    let has = |key| builder.get_config_value(&key).is_some();
    let is_application = has(AzureKey::ClientId)
        && has(AzureKey::AuthorityId)
        && (has(AzureKey::ClientSecret) || has(AzureKey::FederatedTokenFile));
    let is_managed = builder
        .get_config_value(&AzureKey::CredentialType)
        .is_some_and(|kind| kind == "managed_identity");
    let has_credentials =
        !is_managed && (has(AzureKey::AccessKey) || has(AzureKey::SasKey) || is_application);
    require(has_credentials, settings, "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY")?;
    let endpoint = builder.get_config_value(&AzureKey::Endpoint);
    Ok(Arc::new(
        builder.with_retry(retries()).with_http_connector(Connector::to(endpoint)?).build()?,
    ))
}

fn require(
    has_credentials: bool,
    settings: &ArchiveSettings,
    variables: &str,
) -> anyhow::Result<()> {
    ensure!(
        has_credentials || settings.uses_instance_credentials,
        "--archive {} has no credentials; set {variables}, or pass --archive-instance-credentials to take this host's from the cloud's metadata service",
        settings.url
    );
    Ok(())
}

/// Returns the retry policy. Retries are few and quick, because either a search is waiting or the
/// next poll will try again.
fn retries() -> RetryConfig {
    RetryConfig {
        backoff: BackoffConfig::default(),
        max_retries: 2,
        retry_timeout: Duration::from_secs(10),
    }
}

/// Supplies the HTTP client, because the default client of `object_store` would refuse an `http://`
/// endpoint, and would need a CA bundle even for such an endpoint.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl Connector {
    fn to(endpoint: Option<String>) -> anyhow::Result<Self> {
        let mut client =
            reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT).timeout(REQUEST_TIMEOUT);
        if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")) {
            client = client.no_proxy().tls_certs_only([]);
        }
        Ok(Self(client.build().context("--archive: cannot set up TLS; install ca-certificates")?))
    }
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}
