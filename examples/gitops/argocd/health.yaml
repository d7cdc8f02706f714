# Health checks for all kinds. Merge them into Argo CD's settings:
#   kubectl -n argocd patch configmap argocd-cm --patch-file health.yaml
data:
  resource.customizations.health.mbms-operator.dev_MbmsBearer: &check |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "Waiting for the operator to see this spec."}
    end
    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready = conditions.Ready or {}
    local health = "Progressing"
    if conditions.Stalled and conditions.Stalled.status == "True" then
      health = "Degraded"
    elseif obj.spec.suspend then
      health = "Suspended"
    elseif ready.status == "True" then
      health = "Healthy"
    elseif status.phase == "Lost" then
      health = "Degraded"
    end
    return {status = health, message = ready.message or ""}
  resource.customizations.health.mbms-operator.dev_TmgiPool: *check
  resource.customizations.health.mbms-operator.dev_MbmsLineup: *check
  resource.customizations.health.mbms-operator.dev_Bmsc: *check
