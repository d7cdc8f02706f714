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
    -- With these reasons, the object waits for a request that is under way, or for another object of the sync.
    -- Any other reason is a refusal or a failure, even if the operator keeps trying.
    local is_waiting = {
      Connecting = true, Allocating = true, Starting = true, Modifying = true, Stopping = true, Releasing = true,
      ActivationOngoing = true, OutcomeUnknown = true, Quarantined = true, WaitingForArea = true, InUse = true,
      BmscNotReady = true, BmscNotFound = true, PoolNotFound = true, PoolExhausted = true,
    }
    local was_refused = (status.state or {}).refusal ~= nil
    local health = "Degraded"
    if conditions.Stalled and conditions.Stalled.status == "True" then
      health = "Degraded"
    elseif (obj.spec or {}).suspend then
      health = "Suspended"
    elseif ready.status == "True" then
      health = "Healthy"
    elseif is_waiting[ready.reason or "Connecting"] and not was_refused and status.phase ~= "Lost" then
      health = "Progressing"
    end
    return {status = health, message = (ready.reason or "Unknown") .. ": " .. (ready.message or "")}
  resource.customizations.health.mbms-operator.dev_TmgiPool: *check
  resource.customizations.health.mbms-operator.dev_MbmsLineup: *check
  resource.customizations.health.mbms-operator.dev_Bmsc: *check
