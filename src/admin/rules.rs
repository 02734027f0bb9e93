//! The rules. Every node has all of them.

use actix_web::{
    HttpResponse, ResponseError,
    http::StatusCode,
    web::{self, Json},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::{Position, Url};
use utoipa::{IntoParams, ToSchema};
use weir_core::{
    http::{PROBLEM_TYPE, Problem},
    rules::{Proposal, RuleError},
};
use weir_protocol::{
    StreamId,
    control::Name,
    rules::{BadRule, MAX_RULES, NamedRule, Origin, RuleSet},
};

use super::{
    Admin, Gathered,
    guard::Access,
    lists::{Paging, page},
    rule_fields::NewRule,
    sharing::Shared,
    views::{Page, RuleView},
};

const MAX_CHANGE_BYTES: usize = 8 << 20;
const NAME_FIX: &str = "write up to 128 letters, digits, dashes or underscores";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RuleParams {
    /// Only the rules that match this stream, which need not be live
    #[param(value_type = Option<String>)]
    stream: Option<StreamId>,
}

/// A URL may have a key anywhere after its host.
fn without_secrets(value: &Value) -> Value {
    match (value, value.as_str().and_then(|text| Url::parse(text.trim()).ok())) {
        (Value::Array(items), _) => items.iter().map(without_secrets).collect(),
        (_, Some(url)) => format!("{}://{}/…", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]).into(),
        _ => value.clone(),
    }
}

fn view(rules: &RuleSet, named: &NamedRule, access: Access) -> RuleView {
    let shown = |(field, value): (&String, &Value)| {
        let is_hidden = access == Access::ReadOnly && ["source", "restream"].contains(&field.as_str());
        (field.clone(), if is_hidden { without_secrets(value) } else { value.clone() })
    };
    let origin = if named.origin == Origin::File { "file" } else { "api" };
    RuleView {
        name: named.name.to_string(),
        origin: origin.into(),
        overridden_by: rules.overriders(named).into_iter().map(|(field, by)| (field.into(), by.to_string())).collect(),
        fields: named.rule.fields.iter().map(shown).collect(),
    }
}

/// A problem with a change of the rules.
#[derive(Debug, Serialize, ToSchema, thiserror::Error)]
#[error("{problem}")]
pub struct RuleProblem {
    #[serde(flatten)]
    problem: Problem,
    /// Every field that is wrong
    mistakes: Vec<Mistake>,
}

#[derive(Debug, Serialize, ToSchema)]
struct Mistake {
    /// Null if it lies in several rules together
    rule: Option<String>,
    field: String,
    fix: String,
}

impl From<Problem> for RuleProblem {
    fn from(problem: Problem) -> Self {
        Self { problem, mistakes: Vec::new() }
    }
}

impl From<RuleError> for RuleProblem {
    fn from(error: RuleError) -> Self {
        let detail = error.to_string();
        let mistake = |(rule, BadRule { field, fix }): (Option<Name>, _)| Mistake {
            rule: rule.map(|name| name.to_string()),
            field,
            fix,
        };
        match error {
            RuleError::Bad(bad) => Self { problem: wrong(detail), mistakes: bad.into_iter().map(mistake).collect() },
            RuleError::Missing => Problem::missing("rule", &[]).into(),
            _ => Problem::new(StatusCode::CONFLICT, detail).into(),
        }
    }
}

impl ResponseError for RuleProblem {
    fn status_code(&self) -> StatusCode {
        self.problem.status_code()
    }

    fn error_response(&self) -> HttpResponse {
        HttpResponse::build(self.status_code()).content_type(PROBLEM_TYPE).json(self)
    }
}

fn wrong(detail: String) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

/// Rules to set and to delete, which are checked together.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RuleChange {
    /// Each with its `name`
    #[serde(default)]
    #[schema(value_type = Vec<NewRule>)]
    set: Vec<Value>,
    #[serde(default)]
    delete: Vec<String>,
}

pub(super) fn body_limit() -> web::PayloadConfig {
    web::PayloadConfig::new(MAX_CHANGE_BYTES)
}

/// Reads a [`RuleChange`], and checks it.
pub(super) fn propose(admin: &Admin, body: &[u8]) -> Result<Proposal, RuleProblem> {
    let RuleChange { set, delete } =
        serde_json::from_slice(body).map_err(|error| wrong(format!("the change cannot be read: {error}")))?;
    if set.len().max(delete.len()) > MAX_RULES {
        return Err(RuleError::TooMany.into());
    }
    let named = |rule: Value| Some((rule.get("name")?.as_str()?.trim().parse().ok()?, rule));
    let set: Option<Vec<_>> = set.into_iter().map(named).collect();
    let set = set.ok_or_else(|| wrong(format!("name: {NAME_FIX}")))?;
    let delete: Result<Vec<_>, _> = delete.iter().map(|name| name.parse()).collect();
    Ok(admin.node.rules.propose(&set, &delete.map_err(|_| RuleError::Missing)?)?)
}

async fn apply(admin: &Admin, proposal: &Proposal) -> Result<(), RuleProblem> {
    admin.node.rules.apply(proposal).await?;
    let prefix = if let [only] = &proposal.names[..] { only.as_str() } else { "" };
    Ok(admin.share(Shared::Rules, prefix).await?)
}

/// The rules
#[utoipa::path(get, path = "/api/v1/rules", operation_id = "rules", params(Paging, RuleParams), responses((status = 200, description = "By name", body = Page<RuleView>)))]
pub async fn list(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<RuleParams>,
    access: web::ReqData<Access>,
) -> Result<Json<Page<RuleView>>, Problem> {
    let rules = admin.node.rules.current();
    let is_wanted = |named: &&NamedRule| params.stream.as_ref().is_none_or(|stream| named.rule.matches(stream));
    let items = rules.all().iter().filter(is_wanted).map(|named| view(&rules, named, *access)).collect();
    Ok(page(&admin, Gathered { items, unreachable: Vec::new() }, &paging.window()?, |rule| &rule.name))
}

/// One rule
#[utoipa::path(get, path = "/api/v1/rules/{id}", operation_id = "rule", params(("id" = String, Path, description = "Its name")), responses((status = 200, description = "The rule", body = RuleView)))]
pub async fn get(
    admin: web::Data<Admin>,
    name: web::Path<String>,
    access: web::ReqData<Access>,
) -> Result<Json<RuleView>, Problem> {
    let rules = admin.node.rules.current();
    rules.get(&name).map(|named| Json(view(&rules, named, *access))).ok_or_else(|| Problem::missing("rule", &[]))
}

/// Add or replace a rule
///
/// It reaches the live streams on every node within seconds.
#[utoipa::path(put, path = "/api/v1/rules/{id}", operation_id = "put_rule", params(("id" = String, Path, description = "Its name")), request_body = NewRule, responses((status = 200, description = "The rule", body = RuleView), (status = 400, description = "It has mistakes", content_type = "application/problem+json", body = RuleProblem)))]
pub async fn put(
    admin: web::Data<Admin>,
    name: web::Path<String>,
    body: web::Bytes,
) -> Result<Json<RuleView>, RuleProblem> {
    let parsed = name.parse().map_err(|_| wrong(format!("name: {NAME_FIX}")))?;
    let value = serde_json::from_slice(&body).map_err(|error| wrong(format!("the rule is not JSON: {error}")))?;
    let proposal = admin.node.rules.propose(&[(parsed, value)], &[])?;
    apply(&admin, &proposal).await?;
    let named = proposal.after.get(&name).ok_or(RuleError::Missing)?;
    Ok(Json(view(&proposal.after, named, Access::Full)))
}

/// Set and delete several rules
///
/// If one is refused, none is changed.
#[utoipa::path(patch, path = "/api/v1/rules", operation_id = "change_rules", request_body = RuleChange, responses((status = 204, description = "Changed"), (status = 400, description = "It has mistakes", content_type = "application/problem+json", body = RuleProblem)))]
pub async fn change(admin: web::Data<Admin>, body: web::Bytes) -> Result<HttpResponse, RuleProblem> {
    apply(&admin, &propose(&admin, &body)?).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Delete a rule
#[utoipa::path(delete, path = "/api/v1/rules/{id}", operation_id = "delete_rule", params(("id" = String, Path, description = "Its name")), responses((status = 204, description = "Deleted")))]
pub async fn delete(admin: web::Data<Admin>, name: web::Path<String>) -> Result<HttpResponse, RuleProblem> {
    let name = name.parse().map_err(|_| RuleError::Missing)?;
    apply(&admin, &admin.node.rules.propose(&[], &[name])?).await?;
    Ok(HttpResponse::NoContent().finish())
}
