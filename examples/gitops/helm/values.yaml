groups:
  ambulance: {serviceAreas: [401], priority: 3}
  coastguard: {serviceAreas: [402], priority: 4}
