//! The rules. Every node has all of them.

use actix_web::{
    HttpResponse,
    http::StatusCode,
    web::{self, Json},
};
use serde::Deserialize;
use serde_json::Value;
use url::{Position, Url};
use utoipa::IntoParams;
use weir_core::{http::Problem, rules::RuleError};
use weir_protocol::{
    StreamId,
    rules::{NamedRule, Origin},
};

use super::{
    Admin, Gathered,
    guard::Access,
    lists::{Paging, page},
    sharing::Shared,
    views::{Page, RuleView},
};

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

fn view(named: &NamedRule, access: Access) -> RuleView {
    let shown = |(field, value): (&String, &Value)| {
        let is_hidden = access == Access::ReadOnly && ["source", "restream"].contains(&field.as_str());
        (field.clone(), if is_hidden { without_secrets(value) } else { value.clone() })
    };
    let origin = if named.origin == Origin::File { "file" } else { "api" };
    RuleView {
        name: named.name.to_string(),
        origin: origin.into(),
        fields: named.rule.fields.iter().map(shown).collect(),
    }
}

fn refusal(error: RuleError) -> Problem {
    Problem::new(if let RuleError::Bad(_) = error { StatusCode::BAD_REQUEST } else { StatusCode::CONFLICT }, error)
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
    let items = rules.all().iter().filter(is_wanted).map(|named| view(named, *access)).collect();
    Ok(page(&admin, Gathered { items, unreachable: Vec::new() }, &paging.window()?, |rule| &rule.name))
}

/// One rule
#[utoipa::path(get, path = "/api/v1/rules/{id}", operation_id = "rule", params(("id" = String, Path, description = "Its name")), responses((status = 200, description = "The rule", body = RuleView)))]
pub async fn get(
    admin: web::Data<Admin>,
    name: web::Path<String>,
    access: web::ReqData<Access>,
) -> Result<Json<RuleView>, Problem> {
    admin
        .node
        .rules
        .current()
        .get(&name)
        .map(|named| Json(view(named, *access)))
        .ok_or_else(|| Problem::missing("rule", &[]))
}

/// Add or replace a rule
///
/// It reaches the live streams on every node within seconds.
#[utoipa::path(put, path = "/api/v1/rules/{id}", operation_id = "put_rule", params(("id" = String, Path, description = "Its name")), request_body = RuleView, responses((status = 200, description = "The rule", body = RuleView)))]
pub async fn put(
    admin: web::Data<Admin>,
    name: web::Path<String>,
    body: web::Bytes,
) -> Result<Json<RuleView>, Problem> {
    let wrong = |detail: String| Problem::new(StatusCode::BAD_REQUEST, detail);
    let name =
        name.parse().map_err(|_| wrong("name: write up to 128 letters, digits, dashes or underscores".into()))?;
    let value = serde_json::from_slice(&body).map_err(|error| wrong(format!("the rule is not JSON: {error}")))?;
    let named = admin.node.rules.put(name, &value).await.map_err(refusal)?;
    admin.share(Shared::Rules, named.name.as_str()).await?;
    Ok(Json(view(&named, Access::Full)))
}

/// Delete a rule
#[utoipa::path(delete, path = "/api/v1/rules/{id}", operation_id = "delete_rule", params(("id" = String, Path, description = "Its name")), responses((status = 204, description = "Deleted")))]
pub async fn delete(admin: web::Data<Admin>, name: web::Path<String>) -> Result<HttpResponse, Problem> {
    if !admin.node.rules.delete(&name).await.map_err(refusal)? {
        return Err(Problem::missing("rule", &[]));
    }
    admin.share(Shared::Rules, &name).await?;
    Ok(HttpResponse::NoContent().finish())
}
