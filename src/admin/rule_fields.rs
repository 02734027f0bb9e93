//! A rule's fields, for the command line and the OpenAPI document. [`weir_protocol::rules`] reads their values.

use serde::Serialize;
use utoipa::ToSchema;

/// A field that is left out comes from the next rule that matches. `off` switches off what a wider rule asks for.
#[derive(clap::Args, Serialize, ToSchema)]
#[command(about = None, long_about = None)]
pub struct RuleFields {
    /// Which streams; * stands for any characters
    #[arg(long, value_name = "PATTERN")]
    r#match: String,
    /// Record them
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    record: Option<bool>,
    /// Delete what is older, such as 30d
    #[arg(long, value_name = "TIME")]
    #[schema(value_type = Option<Text>)]
    retention: Option<String>,
    /// How far back live HLS reaches, such as 2h
    #[arg(long, value_name = "TIME")]
    #[schema(value_type = Option<Text>)]
    dvr: Option<String>,
    /// Such as ORIGINAL,854x480-30
    #[arg(long, value_name = "SIZES")]
    #[schema(value_type = Option<Text>)]
    renditions: Option<String>,
    /// A size and seconds, such as 256x144,3
    #[arg(long, value_name = "SIZE,SECONDS")]
    #[schema(value_type = Option<Text>)]
    previews: Option<String>,
    /// Pull the stream from there
    #[arg(long, value_name = "URL")]
    #[schema(value_type = Option<Text>)]
    source: Option<String>,
    /// Pull it only while it is watched
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    on_demand: Option<bool>,
    /// With false, a stored file plays once
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    r#loop: Option<bool>,
    /// Push them there; may be repeated
    #[arg(long, value_name = "URL")]
    #[schema(value_type = Option<Texts>)]
    restream: Option<Vec<String>>,
    /// With false, a stream without sound gets no silent track when it is pushed over RTMP
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    silent_audio: Option<bool>,
    /// A stream or a stored file that stands in; may be repeated
    #[arg(long, value_name = "NAME")]
    #[schema(value_type = Option<Texts>)]
    backup: Option<Vec<String>>,
    /// aes-128 or cbcs
    #[arg(long, value_name = "SCHEME")]
    #[schema(value_type = Option<Text>)]
    encryption: Option<String>,
    /// Give out an encrypted stream's pictures
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    clear_pictures: Option<bool>,
    /// Where viewers may be, such as DE,AT
    #[arg(long, value_name = "CODES")]
    #[schema(value_type = Option<Texts>)]
    countries: Option<String>,
    /// The rule holds from then on, such as 2030-05-01T20:00:00Z
    #[arg(long, value_name = "DATE")]
    #[schema(format = DateTime)]
    start: Option<String>,
    /// The rule holds until then
    #[arg(long, value_name = "DATE")]
    #[schema(format = DateTime)]
    end: Option<String>,
}

/// `false` means `off`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes JSON")]
enum Text {
    Text(String),
    Off(bool),
}

/// One item may stand without its brackets. `false` means `off`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes JSON")]
enum Texts {
    List(Vec<String>),
    One(String),
    Off(bool),
}

/// A rule to set. What only an answer has is passed over, so that a rule can be read, changed and put back.
#[derive(Serialize, ToSchema)]
pub struct NewRule {
    /// Needed where the path has none
    name: Option<String>,
    origin: Option<String>,
    #[serde(flatten)]
    fields: RuleFields,
}
